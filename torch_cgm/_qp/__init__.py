"""The step's quadratic program, as functions that know nothing of optimizers.

    minimise ½ (Δ − v)ᵀ P⁻¹ (Δ − v)   subject to   lower ≤ J Δ ≤ upper

v = u + P Jᵀλ̄ is the base step without the held multipliers' part, so Δ = u − P Jᵀ(λ − λ̄).
P is a non-negative diagonal, called the metric. A zero entry pins its coordinate.

`jacobian` reduces the long vectors to a few products, `problem` poses the small QP in those, and
`dense` solves it in float64 NumPy.
"""
