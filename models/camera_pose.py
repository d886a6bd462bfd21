"""Camera pose: the rotation and translation that bring known points nearest to their rays."""

import itertools

import numpy as np
import pyomo.environ as pyo

import pyomo_gqopt  # noqa: F401

AXES = range(3)


def camera_pose(points, image):
    """`points` is n×3. Point k is seen in the direction (image[k, 0], image[k, 1], 1)."""
    model = pyo.ConcreteModel()
    R = model.R = pyo.Var(AXES, AXES, bounds=(-1, 1))
    t = model.t = pyo.Var(AXES)

    model.orthogonal = pyo.ConstraintList()
    for a, b in itertools.combinations_with_replacement(AXES, 2):
        model.orthogonal.add(sum(R[k, a] * R[k, b] for k in AXES) == int(a == b))
    model.determinant = pyo.Constraint(
        expr=sum(
            R[0, i] * (R[1, j] * R[2, k] - R[1, k] * R[2, j])
            for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1))
        )
        == 1
    )

    def moved(point, axis):
        return sum(R[axis, k] * float(point[k]) for k in AXES) + t[axis]

    # A flat scene has a twin of equal cost behind the camera.
    model.in_front = pyo.Constraint(expr=moved(np.mean(points, axis=0), 2) >= 0)

    error = 0
    for point, (u, v) in zip(points, image, strict=True):
        ray = np.array([u, v, 1.0])
        for across in np.eye(3) - np.outer(ray, ray) / (ray @ ray):
            error += sum(float(across[axis]) * moved(point, axis) for axis in AXES) ** 2
    model.error = pyo.Objective(expr=error)
    return model


def random_scene(n=8, noise=0.002, seed=0):
    random = np.random.default_rng(seed)
    points = random.uniform(-1, 1, (n, 3))
    frame = np.linalg.qr(random.normal(size=(3, 3)))[0]
    seen = points @ (frame * np.linalg.det(frame)) + [0.3, -0.2, 5.0]
    return points, seen[:, :2] / seen[:, 2:] + noise * random.normal(size=(n, 2))


def build_model():
    return camera_pose(*random_scene())


if __name__ == "__main__":
    model = build_model()
    pyo.SolverFactory("gqbnb").solve(model, tee=True)
    print("rotation", np.round([[model.R[a, b].value for b in AXES] for a in AXES], 4), sep="\n")
    print("translation", np.round([model.t[a].value for a in AXES], 4))
