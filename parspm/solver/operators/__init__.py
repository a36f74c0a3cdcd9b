"""The terms of the equation, each written as statements that schemes put together."""
