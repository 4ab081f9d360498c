"""From a posterior to the moments of new rows, and to summaries."""
