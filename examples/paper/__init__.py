"""The experiments of Liang, Xie, Tong and Sesia (arXiv:2404.17561). See docs/paper.md."""
