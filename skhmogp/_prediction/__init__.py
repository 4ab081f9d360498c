"""From a posterior over scaled curves to answers in the user's units."""
