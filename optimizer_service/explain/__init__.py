"""From a search's best settings to what an operator is told, whatever the method."""
