"""Dagster assets, checks, resources, sensors and schedules: thin wrappers of the stages."""
