"""How a solve runs under `vmap` on a CPU: on the lanes that need it, with their axis last."""
