"""From a table with roles to customers, with every row accounted for."""
