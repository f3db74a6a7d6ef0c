"""The passes over the data, each a map and a combine, and the ways to run one."""
