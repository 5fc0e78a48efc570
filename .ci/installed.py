"""Run from the folder that the package was installed into: checks that copy, not the checkout."""

from pathlib import Path

import torch

import torch_cgm

package = Path(torch_cgm.__file__).resolve().parent
assert package.parent == Path.cwd().resolve() and (package / "py.typed").exists()

x = torch.zeros(2, requires_grad=True)
optimizer = torch_cgm.CGM([x], lr=0.1)
optimizer.add_constraint(lambda: x, upper=1.0)
for _ in range(100):
    optimizer.zero_grad()
    (x - 3).square().sum().backward()
    optimizer.step()
assert torch.allclose(x, torch.ones(2), atol=1e-5)
print(f"The installed copy of torch-cgm {torch_cgm.__version__} works.")
