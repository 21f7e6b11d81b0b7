"""From YAML files and overrides to a validated configuration."""
