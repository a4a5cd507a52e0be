"""IPOPT back ends, and the linear algebra of reduced Hessians."""
