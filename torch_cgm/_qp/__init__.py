"""The step's quadratic program, as pure functions that know nothing of optimizers.

    minimise ½ (Δ − u)ᵀ P⁻¹ (Δ − u)   subject to   lower ≤ J Δ ≤ upper   and   Δ ∈ sets

P is a non-negative diagonal, called the metric. A zero entry pins its coordinate.
Vectors as long as the parameters are tensors on their device. Arrays with one entry per
row are float64 NumPy arrays on the host.
"""
