"""Cone and clique bounds for models in products of complex numbers, such as AC power flow."""
