"""Mean GEqOE: the elements less their short-period terms, found by quadrature."""
