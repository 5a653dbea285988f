"""Tasks as data: finite MDPs, their exact solutions, and the runs drawn from them."""
