"""Safe reinforcement learning with Stable-Baselines3."""

try:
    import stable_baselines3  # noqa: F401
except ImportError as error:
    raise ImportError(
        'torch_cgm.sb3 needs Stable-Baselines3. In a checkout, run `pip install ".[sb3]"`.'
    ) from error

from ._constrained_ppo import ConstrainedPPO
from ._constrained_sac import ConstrainedSAC
from ._evaluation import SafeEvalCallback
from ._wrappers import CostFromFunction, FromSafetyGymnasium

__all__ = [
    "ConstrainedPPO",
    "ConstrainedSAC",
    "CostFromFunction",
    "FromSafetyGymnasium",
    "SafeEvalCallback",
]

for _name in __all__:
    globals()[_name].__module__ = __name__
