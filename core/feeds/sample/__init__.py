"""Example prices from skfolio. NOTICE gives the credit, the licence and the warning."""
