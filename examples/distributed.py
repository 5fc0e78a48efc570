"""Equal mean predictions for two groups, trained on several processes.

    torchrun --nproc-per-node=2 examples/distributed.py          # DistributedDataParallel
    torchrun --nproc-per-node=2 examples/distributed.py --fsdp   # fully_shard

Each rank draws its own batches and reports its own gap. The optimizer averages the gaps and their
gradients, so all ranks take the same step. Run with plain `python`, it trains on one process.
"""

import argparse
import os
from pathlib import Path

import torch
import torch.distributed as dist
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from tqdm import trange

from torch_cgm import CGMAdam

LIMIT = 0.05
LR = 3e-3
FEATURES = 8
BATCH_PER_GROUP = 512


def draw(count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Inputs and targets of shape (2, count, ...). The second group's targets are higher."""
    inputs = torch.randn(2, count, FEATURES, generator=generator)
    inputs[1, :, 0] += 1
    return inputs, inputs[..., :1] + inputs[..., 1:2].sin()


def gap(predictions: Tensor) -> Tensor:
    return predictions[1].mean() - predictions[0].mean()


def build(seed: int, fsdp: bool, device: torch.device) -> nn.Module:
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(FEATURES, 32), nn.Tanh(), nn.Linear(32, 1)).to(device)
    if not dist.is_initialized():
        return model
    if not fsdp:
        return DistributedDataParallel(model)
    from torch.distributed.fsdp import fully_shard

    fully_shard(model[0])
    return fully_shard(model)


def train(
    name: str, args: argparse.Namespace, rank: int, device: torch.device
) -> tuple[list[float], float]:
    """The gap on held-out data after every tenth step, and the final error there."""
    model = build(args.seed, args.fsdp, device)
    if name == "CGMAdam":
        optimizer = CGMAdam(model.parameters(), lr=LR)
        parity = optimizer.add_constraint(lower=-LIMIT, upper=LIMIT, name="parity")
    else:
        optimizer, parity = torch.optim.Adam(model.parameters(), lr=LR), None
    steps = 100 if args.quick else 1000
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.1, steps)
    generator = torch.Generator().manual_seed(args.seed)
    held_inputs, held_targets = (part.to(device) for part in draw(4096, generator))
    generator.manual_seed(args.seed + 1 + rank)

    gaps = []
    for step in trange(1, steps + 1, desc=name, disable=rank > 0):
        inputs, targets = (part.to(device) for part in draw(BATCH_PER_GROUP, generator))
        optimizer.zero_grad()
        predictions = model(inputs)
        if parity is not None:
            parity.observe(gap(predictions))
        nn.functional.mse_loss(predictions, targets).backward()
        optimizer.step()
        schedule.step()
        if step % 10 == 0:
            with torch.no_grad():
                held = model(held_inputs)
            gaps.append(gap(held).item())
    return gaps, nn.functional.mse_loss(held, held_targets).item()


def plot(curves: dict[str, list[float]], ranks: int, path: Path) -> None:
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.axhspan(-LIMIT, LIMIT, color="0.88", label="allowed")
    for name, gaps in curves.items():
        axes.plot(range(10, 10 * len(gaps) + 1, 10), gaps, label=name)
    axes.set(xlabel="step", ylabel="held-out gap between the groups", title=f"Ranks: {ranks}")
    axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)


def main(argv: list[str] | None = None) -> dict[str, float]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fsdp", action="store_true", help="shard the model instead of copying it")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a few steps only")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    args = parser.parse_args(argv)
    torch.set_num_threads(1)  # On tensors this small, more threads only wait for each other.

    rank, ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    device = torch.device("cpu")
    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.cuda.set_device(device)
    if ranks > 1:
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    results = {name: train(name, args, rank, device) for name in ("Adam", "CGMAdam")}
    if ranks > 1:
        dist.destroy_process_group()

    if rank == 0:
        for name, (gaps, error) in results.items():
            print(f"{name}: held-out error {error:.3f}, gap {gaps[-1]:.3f}")
        curves = {name: gaps for name, (gaps, _) in results.items()}
        plot(curves, ranks, args.output / "distributed.png")
    return {name: gaps[-1] for name, (gaps, _) in results.items()}


if __name__ == "__main__":
    main()
