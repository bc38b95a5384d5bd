"""From a Pyomo model to its optimum, quickly. Nothing here knows about cars."""
