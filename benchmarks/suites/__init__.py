"""One module a suite, each with run(bench) -> Table or a list of them."""
