"""Methods side by side: their trials, estimates and tables. Nothing here draws."""
