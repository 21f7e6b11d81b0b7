"""Reading users' own deployments: site tables and gain matrices."""
