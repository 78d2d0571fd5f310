"""The paper's hybrid: the user's finite element space plus one trained model.

Each subpackage imports only from those before it: projection, measurements, training. They share
this notation:

    V_n, u_n   The user's finite element space, and the Galerkin solution in it.
    v_θ        The model, such as a network, with its parameters θ. In the code: `neural`.
    w_n        The *compensator* in V_n, which makes u = v_θ + w_n satisfy the Galerkin equations.
               In the code: `part`. The *pure* method, `hybrid=False`, has u = v_θ.
    W          The test space: Lagrange elements of a higher degree on the same mesh.
    moments    The residual tested with W's basis functions, cell by cell and unassembled.
    mismatch   How far u is off its Dirichlet data, or jumps between regions, at the nodes of W.
    rows       The entries of the least-squares residual, whose squares add up to the loss.
    width      The number of dofs of a space in one cell.

The *jet* of a function is its value and derivatives, stacked, and a *stream* is one of them. The
*tangents* of a form are the coefficients of its linearization; those of a model are ∂v/∂θ.
"""
