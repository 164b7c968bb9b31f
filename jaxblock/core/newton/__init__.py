"""One Newton system, for the polish, the derivatives and the interior-point method."""
