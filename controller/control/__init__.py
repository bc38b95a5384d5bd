"""The control cycle: charging sessions, dispatch, and when to plan."""
