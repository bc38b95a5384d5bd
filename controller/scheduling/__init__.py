"""Scheduling: turns the site into a Problem, runs the planner, and holds the plan in force."""
