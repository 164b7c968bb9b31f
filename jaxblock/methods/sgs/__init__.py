"""sGS-ADMM on the dual: accelerated, and as published."""
