"""The smoother for equal-order LPS on quadrilaterals: ILU(0) of the true matrix, with the stencil of the patches."""
