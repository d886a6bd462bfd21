"""Branch and cut for sparse binary QPs without rows, in the form of a maximum cut."""
