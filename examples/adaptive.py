"""Off-policy TD(λ) with a step size for each weight."""

import numpy as np

import offpolicy


def td_update(s, t, lambda_):
    """Advances the trace, and returns TD's update δz."""
    s.z = t.rho * (t.gamma * lambda_ * s.z + t.x)
    delta = t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x
    return delta * s.z


@offpolicy.algorithm(vectors="z squares")
def rmsprop_td(s, t, alpha, lambda_, decay=0.99, epsilon=1e-3):
    update = td_update(s, t, lambda_)
    s.squares = decay * s.squares + (1 - decay) * update**2
    s.w += alpha * update / (np.sqrt(s.squares) + epsilon)


@offpolicy.algorithm(vectors="z mean squares")
def adam_td(s, t, alpha, lambda_, beta1=0.9, beta2=0.999, epsilon=1e-8):
    """With the step size of Kingma & Ba (2015)."""
    update = td_update(s, t, lambda_)
    s.mean = beta1 * s.mean + (1 - beta1) * update
    s.squares = beta2 * s.squares + (1 - beta2) * update**2
    mean = s.mean / (1 - beta1 ** (t.step + 1))
    squares = s.squares / (1 - beta2 ** (t.step + 1))
    s.w += alpha * mean / (np.sqrt(squares) + epsilon)
