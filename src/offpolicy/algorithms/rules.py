"""Defines the built-in update rules, in the notation of Ghiassian & Sutton (2021).

Traces come first, and every right-hand side uses the old w and v. The reference lists
where the rules differ from the paper's text.
"""

import numpy as np

from offpolicy.algorithms.contract import State, Transition, Value, algorithm


def td_error(w: Value, t: Transition) -> Value:
    """Returns δ = r + γ′w·x′ − w·x."""
    return t.r + t.gamma_next * (w @ t.x_next) - w @ t.x


def trace(z: Value, t: Transition, lambda_: Value, emphasis: Value = 1) -> Value:
    """Returns the new trace, ρ(γλz + Mx)."""
    return t.rho * (t.gamma * lambda_ * z + emphasis * t.x)


@algorithm(vectors="z")
def td(s: State, t: Transition, alpha: Value, lambda_: Value) -> None:
    """Takes a step of off-policy TD(λ) (Precup, Sutton & Dasgupta 2001)."""
    s.z = trace(s.z, t, lambda_)
    s.w += alpha * td_error(s.w, t) * s.z


@algorithm
def nstep_td(s: State, t: Transition, alpha: Value, n: int) -> None:
    """Takes a step of n-step TD, with per-decision ρ (Sutton & Barto 2018, §7.4)."""
    later = 0  # The discounted return from the step after. γ = 0 keeps it inside the episode.
    for k in range(n):
        u = t.past(k)
        G = u.rho * (td_error(s.w, u) + later)
        later = u.gamma * G
    s.w += alpha * G * u.x


@algorithm
def residual_gradient(s: State, t: Transition, alpha: Value, double: bool = False) -> None:
    """Takes a residual gradient step (Baird 1995). With `double` it descends the Bellman error."""
    if double:
        other = t.again()
        ahead = other.rho * other.gamma_next * other.x_next
    else:
        ahead = t.gamma_next * t.x_next
    s.w += alpha * t.rho * td_error(s.w, t) * (t.x - ahead)


# Gradient-TD methods learn secondary weights v, with step size ηα.


def correction(v: Value, z: Value, t: Transition, lambda_: Value) -> Value:
    """Returns the gradient correction, γ′(1 − λ)(v·z)x′."""
    return t.gamma_next * (1 - lambda_) * (v @ z) * t.x_next


def v_direction(delta: Value, v: Value, z: Value, t: Transition) -> Value:
    """Returns the direction in which v moves, δz − (v·x)x."""
    return delta * z - (v @ t.x) * t.x


@algorithm(vectors="z v")
def tdrc(
    s: State, t: Transition, alpha: Value, lambda_: Value, eta: Value = 1, reg: Value = 1
) -> None:
    """Takes a step of TDRC(λ) (Ghiassian et al. 2020): GTD(λ) with v pulled towards 0."""
    s.z = trace(s.z, t, lambda_)
    delta = td_error(s.w, t)
    s.w += alpha * (delta * s.z - correction(s.v, s.z, t, lambda_))
    s.v += eta * alpha * (v_direction(delta, s.v, s.z, t) - reg * s.v)


@algorithm(vectors="z v")
def gtd(s: State, t: Transition, alpha: Value, lambda_: Value, eta: Value) -> None:
    """Takes a step of GTD(λ), also called TDC (Maei 2011)."""
    tdrc(s, t, alpha, lambda_, eta, reg=0)


def gtd2_step(
    s: State, t: Transition, alpha: Value, lambda_: Value, eta: Value, w: Value, v: Value
) -> tuple[Value, Value]:
    """Returns the w and v after a GTD2 step from (s.w, s.v), in the direction taken at (w, v)."""
    return (
        s.w + alpha * ((v @ t.x) * t.x - correction(v, s.z, t, lambda_)),
        s.v + eta * alpha * v_direction(td_error(w, t), v, s.z, t),
    )


@algorithm(vectors="z v")
def gtd2(s: State, t: Transition, alpha: Value, lambda_: Value, eta: Value) -> None:
    """Takes a step of GTD2(λ) (Sutton et al. 2009; Maei 2011)."""
    s.z = trace(s.z, t, lambda_)
    s.w, s.v = gtd2_step(s, t, alpha, lambda_, eta, s.w, s.v)


@algorithm(vectors="z v")
def proximal_gtd2(s: State, t: Transition, alpha: Value, lambda_: Value, eta: Value) -> None:
    """Looks one GTD2 step ahead, then steps: Proximal GTD2(λ) (Mahadevan et al. 2014)."""
    s.z = trace(s.z, t, lambda_)
    w_half, v_half = gtd2_step(s, t, alpha, lambda_, eta, s.w, s.v)
    s.w, s.v = gtd2_step(s, t, alpha, lambda_, eta, w_half, v_half)


@algorithm(vectors="z z_b v")
def htd(s: State, t: Transition, alpha: Value, lambda_: Value, eta: Value) -> None:
    """Takes a step of HTD(λ) (White & White 2016), which is TD(λ) on-policy."""
    s.z = trace(s.z, t, lambda_)
    s.z_b = t.gamma * lambda_ * s.z_b + t.x
    delta = td_error(s.w, t)
    change = t.x - t.gamma_next * t.x_next
    s.w += alpha * (delta * s.z + change * ((s.z - s.z_b) @ s.v))
    s.v += eta * alpha * (delta * s.z - change * (s.v @ s.z_b))


# Emphatic methods weight each update by the follow-on trace F.


def follow_on(s: State, t: Transition, lambda_: Value, decay: Value) -> Value:
    """Sets F = ρ₋·decay·F + 1, and returns the emphasis M = λ + (1 − λ)F."""
    s.F = t.rho_prev * decay * s.F + 1
    return lambda_ + (1 - lambda_) * s.F


def emphatic_trace(s: State, t: Transition, lambda_: Value, decay: Value) -> None:
    s.z = trace(s.z, t, lambda_, emphasis=follow_on(s, t, lambda_, decay))


@algorithm(vectors="z", scalars="F")
def etd(s: State, t: Transition, alpha: Value, lambda_: Value) -> None:
    """Takes a step of Emphatic TD(λ) (Sutton, Mahmood & White 2016)."""
    emphatic_trace(s, t, lambda_, decay=t.gamma)
    s.w += alpha * td_error(s.w, t) * s.z


@algorithm(vectors="z", scalars="F")
def etd_beta(s: State, t: Transition, alpha: Value, lambda_: Value, beta: Value) -> None:
    """Takes a step of Emphatic TD(λ, β) (Hallak et al. 2016). F restarts with every episode."""
    emphatic_trace(s, t, lambda_, decay=beta * (t.gamma > 0))
    s.w += alpha * td_error(s.w, t) * s.z


@algorithm
def truncated_etd(s: State, t: Transition, alpha: Value, n: int) -> None:
    """Takes a step of Truncated ETD (Zhang & Whiteson 2022), whose F looks back only n steps."""
    F = 1
    for k in reversed(range(n)):
        u = t.past(k)
        F = 1 + u.gamma * u.rho_prev * F
    s.w += alpha * t.rho * F * td_error(s.w, t) * t.x


@algorithm(vectors="k u")
def gem_etd(s: State, t: Transition, alpha: Value, gem_alpha: Value, gem_beta: Value) -> None:
    """Takes a step of GEM-ETD(0) (Zhang et al. 2020), which learns the emphasis as u·x.

    Each line uses the newest k and u.
    """
    backward = t.x_next - t.gamma_next * t.rho * t.x
    s.k += gem_alpha * (1 - s.u @ backward - s.k @ t.x_next) * t.x_next
    s.u += gem_alpha * ((s.k @ t.x_next) * backward - gem_beta * s.u)
    s.w += alpha * (s.u @ t.x) * t.rho * td_error(s.w, t) * t.x


# True online methods give the weights that redoing all updates with the λ-return would.


def true_online(s: State, t: Transition, rate: Value, lambda_: Value) -> None:
    """Sets z = ρ[γλz + αM(1 − ργλ z·x)x] and w += δz + (z − αMρx)((w − w₋)·x). αM is `rate`."""
    s.z = trace(s.z, t, lambda_, emphasis=rate * (1 - t.rho * t.gamma * lambda_ * (s.z @ t.x)))
    s.change = td_error(s.w, t) * s.z + (s.change @ t.x) * (s.z - rate * t.rho * t.x)
    s.w += s.change


@algorithm(vectors="z change")
def true_online_td(s: State, t: Transition, alpha: Value, lambda_: Value) -> None:
    """Takes a step of true online TD(λ) (van Seijen et al. 2016), with importance sampling."""
    true_online(s, t, alpha, lambda_)


@algorithm(vectors="z change", scalars="F")
def true_online_etd(s: State, t: Transition, alpha: Value, lambda_: Value) -> None:
    """Takes a step of true online Emphatic TD(λ) (Sutton 2015)."""
    true_online(s, t, alpha * follow_on(s, t, lambda_, decay=t.gamma), lambda_)


# Variable-λ methods replace the trace's λρ₋ by a bounded coefficient c.


def variable_lambda(s: State, t: Transition, alpha: Value, c: Value) -> None:
    """Sets z = γcz + x and w += αρδz."""
    s.z = t.gamma * c * s.z + t.x
    s.w += alpha * t.rho * td_error(s.w, t) * s.z


@algorithm(vectors="z")
def tree_backup(s: State, t: Transition, alpha: Value, lambda_: Value) -> None:
    """Takes a step of Tree Backup(λ) for prediction (Precup, Sutton & Singh 2000)."""
    variable_lambda(s, t, alpha, c=lambda_ * t.pi_prev)


@algorithm(vectors="z")
def vtrace(s: State, t: Transition, alpha: Value, lambda_: Value) -> None:
    """Takes a step of Vtrace(λ) (Espeholt et al. 2018), with ρ capped in the trace alone."""
    variable_lambda(s, t, alpha, c=lambda_ * np.minimum(1, t.rho_prev))


@algorithm(vectors="z")
def abtd(s: State, t: Transition, alpha: Value, zeta: Value) -> None:
    """Takes a step of ABTD(ζ), the prediction form of ABQ (Mahmood, Yu & Sutton 2017)."""
    psi = 2 * zeta * t.psi_0 + np.maximum(0, 2 * zeta - 1) * (t.psi_max - 2 * t.psi_0)
    nu = np.minimum(psi, 1 / np.maximum(t.b_prev, t.pi_prev))
    variable_lambda(s, t, alpha, c=nu * t.pi_prev)


# Least-squares methods keep sums over all the steps so far.


def least_squares(s: State, t: Transition, alpha: Value) -> None:
    """Sets w = (I/α + Σ z(x − γ′x′)ᵀ)⁻¹(w₀/α + Σ rz) by Sherman–Morrison. The inverse is αI + C."""
    change = t.x - t.gamma_next * t.x_next
    gain = alpha * s.z + s.C @ s.z
    gain = gain * (1 / (1 + change @ gain))
    s.w += td_error(s.w, t) * gain
    s.C -= np.outer(gain, alpha * change + change @ s.C)


@algorithm(vectors="z", matrices="C")
def lstd(s: State, t: Transition, alpha: Value, lambda_: Value) -> None:
    """Takes a step of off-policy LSTD(λ) (Boyan 1999). 1/α is its ridge."""
    s.z = trace(s.z, t, lambda_)
    least_squares(s, t, alpha)


@algorithm(vectors="z", scalars="F", matrices="C")
def lsetd(s: State, t: Transition, alpha: Value, lambda_: Value) -> None:
    """Takes a step of LSTD(λ) with Emphatic TD's trace. 1/α is its ridge."""
    emphatic_trace(s, t, lambda_, decay=t.gamma)
    least_squares(s, t, alpha)


@algorithm(vectors="z b", matrices="A C")
def lspe(s: State, t: Transition, alpha: Value, lambda_: Value) -> None:
    """Takes a step of LSPE(λ) (Nedić & Bertsekas 2003): w += α(I + Σxxᵀ)⁻¹(b − Aw).

    The inverse is I + C.
    """
    s.z = trace(s.z, t, lambda_)
    s.A += np.outer(s.z, t.x - t.gamma_next * t.x_next)
    s.b += t.r * s.z
    gain = t.x + s.C @ t.x
    s.C -= np.outer(gain / (1 + t.x @ gain), gain)
    residual = s.b - s.A @ s.w
    s.w += alpha * (residual + s.C @ residual)
