"""The recipe for Hugging Face's Trainer, on a tiny transformer."""

import copy
import math
import re
from pathlib import Path

import pytest
import torch
from accelerate.state import AcceleratorState, GradientState
from datasets import Dataset
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import (
    GPT2Config,
    GPT2LMHeadModel,
    PreTrainedTokenizerFast,
    Trainer,
    TrainerCallback,
    TrainingArguments,
)
from trl import DPOConfig, DPOTrainer, SFTConfig, SFTTrainer

from examples.fine_tuning import BoundedKLTrainer, with_lora
from support import parameter, untouched
from torch_cgm import CGM, CGMWarning, Constrained, plot
from torch_cgm.huggingface import LogConstraints

MAX_KL = 0.05
WITH_AND_WITHOUT_LORA = pytest.mark.parametrize("lora", [False, True], ids=["whole", "lora"])
pytestmark = pytest.mark.filterwarnings("ignore:.*pin_memory")


def counting(count, stride):
    """Sequences that mostly count up by `stride`."""
    strides = torch.where(torch.rand(count, 12) < 0.6, stride, torch.randint(16, (count, 12)))
    return strides.cumsum(1) % 16


@pytest.fixture(scope="module")
def original():
    torch.manual_seed(0)
    sizes = {"vocab_size": 16, "n_positions": 12, "n_embd": 16, "n_layer": 1, "n_head": 2}
    dropout = dict.fromkeys(["attn_pdrop", "embd_pdrop", "resid_pdrop"], 0.0)
    model = GPT2LMHeadModel(GPT2Config(bos_token_id=0, eos_token_id=0, **sizes, **dropout))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    for batch in counting(60 * 32, 1).split(32):
        optimizer.zero_grad()
        model(batch, labels=batch).loss.backward()
        optimizer.step()
    return model


@pytest.fixture(autouse=True)
def fresh_accelerate():
    yield
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()


class Divergences(TrainerCallback):
    def __init__(self, original):
        self.held_out, self.found = counting(64, 3), []
        self.old = torch.distributions.Categorical(logits=original(self.held_out).logits.detach())

    @torch.no_grad()
    def on_step_end(self, *_, model, **__):
        logits = model(self.held_out.to(model.device)).logits.cpu()
        new = torch.distributions.Categorical(logits=logits)
        self.found.append(torch.distributions.kl_divergence(new, self.old).mean().item())


def make_trainer(original, lora, folder, max_kl=MAX_KL, steps=40, **options):
    torch.manual_seed(1)
    model = with_lora(copy.deepcopy(original)) if lora else copy.deepcopy(original)
    examples = [{"input_ids": row, "labels": row} for row in counting(400, 3)]
    settings = TrainingArguments(
        str(folder),
        learning_rate=0.02 if lora else 2e-3,
        warmup_steps=5,
        max_steps=steps,
        per_device_train_batch_size=8,
        gradient_accumulation_steps=2,
        eval_strategy="steps",
        eval_steps=15,
        save_steps=20,
        report_to=[],
        disable_tqdm=True,
        **{"use_cpu": True} | options,
    )
    data = {"train_dataset": examples[16:], "eval_dataset": examples[:16]}
    watcher = Divergences(original)
    return BoundedKLTrainer(model, max_kl, args=settings, callbacks=[watcher], **data), watcher


@WITH_AND_WITHOUT_LORA
@pytest.mark.parametrize("precision", ["fp32", "bf16", "fp16"])
@pytest.mark.long
def test_the_divergence_stays_bounded_and_a_resumed_run_is_exact(
    original, lora, precision, on_cuda, tmp_path
):
    if precision != "fp32" and not on_cuda:
        pytest.skip("Needs --device cuda.")
    options = {"use_cpu": not on_cuda, "bf16": precision == "bf16", "fp16": precision == "fp16"}
    trainer, watcher = make_trainer(original, lora, tmp_path, **options)
    before = trainer.evaluate()["eval_loss"]
    trainer.train()
    assert trainer.evaluate()["eval_loss"] < before - 0.05
    assert max(watcher.found) < 1.25 * MAX_KL and watcher.found[-1] > 0.6 * MAX_KL

    resumed, _ = make_trainer(original, lora, tmp_path / "again", **options)
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-20"))
    assert all(map(torch.equal, resumed.model.parameters(), trainer.model.parameters()))


@WITH_AND_WITHOUT_LORA
@pytest.mark.long
def test_without_the_bound_it_goes_far_beyond(original, lora, tmp_path):
    trainer, watcher = make_trainer(original, lora, tmp_path, max_kl=math.inf, steps=30)
    trainer.train()
    assert watcher.found[-1] > 2 * MAX_KL


def manuals_recipe(parent, bound, name="ConfidentAtMost"):
    manual = (Path(__file__).parents[2] / "docs" / "integrations.md").read_text(encoding="utf-8")
    code = f"class {name}" + manual.split(f"class {name}")[1].split("```")[0]
    names = {"Trainer": parent, "DPOTrainer": parent, "Constrained": Constrained}
    names["cross_entropy"] = torch.nn.functional.cross_entropy
    exec(re.sub(r"upper=[\d.]+", f"upper={bound}", code), names)
    return names[name]


def tokenizer():
    words = Tokenizer(models.WordLevel({f"{i:x}": i for i in range(16)}, unk_token="0"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    return PreTrainedTokenizerFast(tokenizer_object=words, eos_token="0", pad_token="0")


@pytest.mark.parametrize(
    ("parent", "options"),
    [
        (Trainer, {}),
        (Trainer, {"optim": "schedule_free_adamw"}),
        (SFTTrainer, {}),
    ],
    ids=["Trainer", "schedule-free", "SFTTrainer"],
)
@pytest.mark.long
def test_the_manuals_recipe_holds_its_bound(original, parent, options, tmp_path):
    torch.manual_seed(0)
    rows, model = counting(64, 1), copy.deepcopy(original)

    def confidence():
        return model.eval()(rows).logits.softmax(-1).amax(-1).mean().item()

    assert confidence() > 0.5
    options = {"max_steps": 50, "learning_rate": 0.01, "gradient_accumulation_steps": 2} | options
    options |= {"use_cpu": True, "bf16": False, "report_to": [], "save_strategy": "no"}
    trainer = manuals_recipe(parent, "0.3")(
        model,
        args=(TrainingArguments if parent is Trainer else SFTConfig)(str(tmp_path), **options),
        train_dataset=Dataset.from_dict({"input_ids": rows.tolist(), "labels": rows.tolist()}),
        processing_class=tokenizer(),
    )
    trainer.train()
    # Schedule-free weights are a mean of the run's, and so still hold some of its start.
    assert 0.24 < confidence() < (0.33 if "optim" in options else 0.315)


def test_figures_reach_the_logs_and_evaluate_fills_a_report(original, tmp_path):
    trainer, _ = make_trainer(original, False, tmp_path, steps=4, logging_steps=2)
    seen = []

    class Integration(TrainerCallback):
        def on_log(self, *_, logs, **__):
            seen.append(dict(logs))

    trainer.add_callback(Integration())
    trainer.add_callback(LogConstraints(trainer))
    trainer.train()
    assert [entry["kl/upper"] for entry in seen if "kl/value" in entry] == [MAX_KL] * 2
    figure = plot(trainer.state.log_history, tmp_path / "run.png")
    assert figure.axes[0].lines[0].get_xdata().tolist() == [2, 4]
    with trainer.constrained.evaluating() as report:
        trainer.evaluate()
    rows = torch.stack([example["labels"] for example in trainer.eval_dataset])
    new, old = (
        torch.distributions.Categorical(logits=m(rows).logits) for m in (trainer.model, original)
    )
    expected = torch.distributions.kl_divergence(new, old).mean().item()
    assert report["kl"].value.item() == pytest.approx(expected, rel=1e-3)


@pytest.mark.long
def test_the_manuals_dpo_recipe_keeps_the_chosen_answers_likely(original, tmp_path):
    torch.manual_seed(0)
    chosen = counting(64, 1)
    rejected = chosen[:, 4:-1].index_fill(1, torch.tensor([0]), 7)
    parts = {"prompt": chosen[:, :4], "chosen": chosen[:, 4:-1], "rejected": rejected}
    texts = {
        key: [f" {' '.join(map('{:x}'.format, row))} " for row in rows.tolist()]
        for key, rows in parts.items()
    }

    def trained(bound):
        options = {"max_steps": 150, "learning_rate": 0.01, "use_cpu": True, "bf16": False}
        trainer = manuals_recipe(DPOTrainer, bound, "LikelyDPO")(
            copy.deepcopy(original),
            copy.deepcopy(original),
            args=DPOConfig(str(tmp_path), report_to=[], save_strategy="no", **options),
            train_dataset=(data := Dataset.from_dict(texts)),
            eval_dataset=data,
            processing_class=tokenizer(),
        )
        trainer.train()
        with trainer.constrained.evaluating() as report:
            loss = trainer.evaluate()["eval_loss"]
        return loss, report["chosen"].value

    (_, free), (loss, held) = trained(99.0), trained(2.2)
    assert held < 1.05 * 2.2 and free > 1.2 * 2.2 and loss < 0.95 * math.log(2)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_an_observation_made_in_evaluation_is_ignored(mode):
    optimizer = CGM([x := parameter([1.0])], lr=0.1)
    limit = optimizer.add_constraint(upper=0.0)
    with untouched(optimizer), mode():
        limit.observe(x + 100)
    with pytest.warns(CGMWarning, match="never been observed.*no_grad"):
        optimizer.step()
    limit.observe(x * 1)
    with mode():
        limit.observe(x + 100)
    optimizer.step()
    assert limit.value == 1
