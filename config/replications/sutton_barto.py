"""TDC as in Sutton & Barto (2018, §11.7). Unlike our `gtd`, all of v's update is scaled by ρ."""

import offpolicy


@offpolicy.algorithm(vectors="v")
def tdc(s, t, alpha, eta):
    delta = t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x
    estimate = s.v @ t.x
    s.w += alpha * t.rho * (delta * t.x - t.gamma_next * estimate * t.x_next)
    s.v += eta * alpha * t.rho * (delta - estimate) * t.x
