"""A sample plug-in. The model is plain PyTorch, and imports nothing from scmc-torch."""

from torch import Tensor, nn

__all__ = ["BiasedDot"]


class BiasedDot(nn.Module):
    """User and item biases plus a dot product of embeddings."""

    def __init__(self, n_users: int, n_items: int, rank: int = 8, dropout: float = 0.0) -> None:
        super().__init__()
        if rank < 1:
            raise ValueError(f"rank must be at least 1, got {rank}")
        # Column 0 of each table is the bias.
        self.users = nn.Embedding(n_users, 1 + rank)
        self.items = nn.Embedding(n_items, 1 + rank)
        self.dropout = nn.Dropout(dropout)
        nn.init.normal_(self.users.weight, std=0.1)
        nn.init.normal_(self.items.weight, std=0.1)

    def forward(self, rows: Tensor, cols: Tensor) -> Tensor:
        users, items = self.users(rows), self.items(cols)
        return users[:, 0] + items[:, 0] + self.dropout(users[:, 1:] * items[:, 1:]).sum(1)
