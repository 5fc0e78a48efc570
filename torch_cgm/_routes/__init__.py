"""Stage 3: the routes by which rows get gradients and reach the QP."""
