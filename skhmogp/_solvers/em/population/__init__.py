"""What a fit knows of all replicas, without the rows or anything of any one replica."""

from .posterior import Population
from .summary import population_of, restore_population

__all__ = ["Population", "population_of", "restore_population"]
