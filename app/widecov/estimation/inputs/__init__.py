"""From the tables that arrived to a `Dataset`."""
