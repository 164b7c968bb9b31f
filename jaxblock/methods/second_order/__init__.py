"""Second-order methods: the interior-point method and the polish."""
