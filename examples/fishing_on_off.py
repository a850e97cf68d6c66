"""Bring prey and predators to rest by fishing that is either on or off (Sager, 2005)."""

from pathlib import Path

import ocp


def fishing(**limits):
    model = ocp.Model(tf=12.0)
    prey, predators = model.state("prey", initial=0.5), model.state("predators", initial=0.7)
    on = model.control("fishing", values=[0, 1], **limits)
    model.set_der(prey, prey * (1 - predators - 0.4 * on))
    model.set_der(predators, predators * (prey - 1 - 0.2 * on))
    model.minimize(model.integral((prey - 1) ** 2 + (predators - 1) ** 2))
    return model


def main():
    for limits in {"dwell": 0.5}, {"switches": 2}, {"switches": 4}:
        solution = fishing(**limits).solve()
        seasons = [f"{arc.start:.2f} to {arc.end:.2f}" for arc in solution.arcs("fishing") if arc.value]
        print(f"{limits}: cost {solution.cost:.6f}, fishing from {' and '.join(seasons)}")
    print(f"with the choices mixed: cost {solution.relaxed.cost:.5f}")
    Path("figures").mkdir(exist_ok=True)
    solution.plot().savefig("figures/fishing_on_off.png")


if __name__ == "__main__":
    main()
