"""The step's quadratic program, as pure functions that know nothing of optimizers.

    minimise ½ (Δ − v)ᵀ P⁻¹ (Δ − v)   subject to   lower ≤ J Δ ≤ upper   and   Δ ∈ sets

v = u + P Jᵀλ̄ is the base step without the held multipliers' part, so Δ = u − P Jᵀ(λ − λ̄).
P is a non-negative diagonal, called the metric. A zero entry pins its coordinate.
Vectors as long as the parameters are tensors on their device. Arrays with one entry per
row are float64 NumPy arrays on the host.
"""
