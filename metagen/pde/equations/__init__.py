"""What a user writes: equations, domains, volatilities and drift families."""
