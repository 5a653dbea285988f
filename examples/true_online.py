"""True online TD(λ) (van Seijen et al. 2016). It ignores ρ, so it is for on-policy tasks."""

import offpolicy


@offpolicy.algorithm(vectors="z", scalars="old_value")
def true_online_td(s, t, alpha, lambda_):
    value, next_value = s.w @ t.x, s.w @ t.x_next
    delta = t.r + t.gamma_next * next_value - value
    decay = t.gamma * lambda_
    s.z = decay * s.z + (1 - alpha * decay * (s.z @ t.x)) * t.x
    s.w += alpha * (delta + value - s.old_value) * s.z - alpha * (value - s.old_value) * t.x
    s.old_value = next_value
