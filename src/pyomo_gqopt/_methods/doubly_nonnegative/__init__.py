"""Dense nonconvex QPs over polytopes, by semidefinite bounds and optimality conditions."""
