"""Read and check fits made elsewhere: statsmodels results, or tables of estimates."""
