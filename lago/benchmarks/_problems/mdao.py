"""Optimisation problems on the models that ship with OpenMDAO, OpenAeroStruct and dymos.

Each function fills an `openmdao.api.Problem`, and sets it up.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lago._core.extras import needs_extra

with needs_extra("peers"):
    import dymos
    from dymos.examples.brachistochrone.brachistochrone_ode import BrachistochroneODE
    from dymos.examples.vanderpol.vanderpol_ode import VanderpolODE
    from openaerostruct.aerodynamics.aero_groups import AeroPoint
    from openaerostruct.geometry.geometry_group import Geometry
    from openaerostruct.integration.aerostruct_groups import AerostructGeometry, AerostructPoint
    from openaerostruct.meshing.mesh_generator import generate_mesh
    from openaerostruct.structures.struct_groups import SpatialBeamAlone
    from openmdao.test_suite.components.sellar_feature import SellarMDA
    from openmdao.test_suite.test_examples import test_betz_limit
    from openmdao.test_suite.test_examples.beam_optimization import (
        beam_group,
        multipoint_beam_group,
        multipoint_beam_stress,
    )

_BEAM = {"E": 1.0, "L": 1.0, "b": 0.1, "volume": 0.01}


def _sellar(prob: Any) -> None:
    model = prob.model = SellarMDA()
    model.add_design_var("x", lower=0, upper=10)
    model.add_design_var("z", lower=0, upper=10)
    model.add_objective("obj")
    model.add_constraint("con1", upper=0)
    model.add_constraint("con2", upper=0)
    model.approx_totals()
    prob.setup()


def _betz(prob: Any) -> None:
    prob.model.add_subsystem("disc", test_betz_limit.ActuatorDisc(), promotes=["*"])
    prob.model.add_design_var("a", lower=0, upper=1)
    prob.model.add_objective("Cp", scaler=-1)
    prob.setup()


def _beam(group: Any, options: dict[str, Any], prob: Any) -> None:
    prob.model = group(**_BEAM, **options)
    prob.setup()


def _wing(n_twists: int, **further: Any) -> dict[str, Any]:
    """Half of NASA's Common Research Model on a coarse mesh, with an aluminium tube as its spar."""
    shape = {"num_y": 11, "num_x": 2, "wing_type": "CRM", "symmetry": True}
    mesh, twist = generate_mesh(shape | {"num_twist_cp": n_twists})
    wing = {"name": "wing", "symmetry": True, "mesh": mesh, "twist_cp": twist}
    wing |= {"S_ref_type": "wetted", "CL0": 0.0, "CD0": 0.015, "k_lam": 0.05, "c_max_t": 0.303}
    wing |= {"t_over_c_cp": np.array([0.15]), "with_viscous": True, "with_wave": False}
    wing |= {"fem_model_type": "tube", "E": 70e9, "G": 30e9, "yield": 5e8, "safety_factor": 2.5}
    wing |= {"mrho": 3e3, "fem_origin": 0.35, "wing_weight_ratio": 2.0}
    off = "struct_weight_relief", "distributed_fuel_weight", "exact_failure_constraint"
    return wing | dict.fromkeys(off, False) | further


def _cruise(model: Any, point: Any, **further: tuple[Any, str | None]) -> None:
    flight = {"v": (248.0, "m/s"), "alpha": (5.0, "deg"), "Mach_number": (0.84, None)}
    flight |= {"re": (1e6, "1/m"), "rho": (0.38, "kg/m**3")} | further
    model.add_subsystem("cruise", point, promotes_inputs=list(flight))
    for name, (value, units) in flight.items():
        model.set_input_defaults(name, value, units)


def _twist(prob: Any) -> None:
    model, wing = prob.model, _wing(8)
    model.add_subsystem("wing", Geometry(surface=wing))
    _cruise(model, AeroPoint(surfaces=[wing]))
    model.connect("wing.mesh", ["cruise.wing.def_mesh", "cruise.aero_states.wing_def_mesh"])
    model.connect("wing.t_over_c", "cruise.wing_perf.t_over_c")
    model.add_design_var("wing.twist_cp", lower=-10, upper=15)
    model.add_constraint("cruise.wing_perf.CL", equals=0.5)
    model.add_objective("cruise.wing_perf.CD", scaler=1e4)
    prob.setup()


def _spar(prob: Any) -> None:
    model, wing = prob.model, _wing(3, thickness_cp=np.full(5, 0.1))
    del wing["twist_cp"]
    model.add_subsystem("wing", SpatialBeamAlone(surface=wing))
    model.add_design_var("wing.thickness_cp", lower=0.01, upper=0.5, ref=0.1)
    model.add_constraint("wing.failure", upper=0)
    model.add_constraint("wing.thickness_intersects", upper=0)
    model.add_objective("wing.structural_mass", scaler=1e-5)
    prob.setup()
    prob.set_val("wing.loads", 2e5)


def _aerostructural(prob: Any) -> None:
    model, wing = prob.model, _wing(5, thickness_cp=np.array([0.1, 0.2, 0.3]))
    model.add_subsystem("wing", AerostructGeometry(surface=wing))
    mission = {"CT": (1.67e-4, "1/s"), "R": (11.165e6, "m"), "W0": (1.2e5, "kg")}
    _cruise(model, AerostructPoint(surfaces=[wing]), speed_of_sound=(295.4, "m/s"), **mission)
    inputs = {
        "coupled.wing.": "local_stiff_transformed nodes mesh",
        "wing_perf.": "radius thickness nodes t_over_c",
        "total_perf.wing_": "cg_location structural_mass",
    }
    for prefix, names in inputs.items():
        for name in names.split():
            model.connect(f"wing.{name}", f"cruise.{prefix}{name}")
    model.add_design_var("wing.twist_cp", lower=-10, upper=15)
    model.add_design_var("wing.thickness_cp", lower=0.01, upper=0.5, scaler=100)
    model.add_design_var("alpha", lower=-10, upper=10)
    model.add_constraint("cruise.wing_perf.failure", upper=0)
    model.add_constraint("cruise.wing_perf.thickness_intersects", upper=0)
    model.add_constraint("cruise.L_equals_W", equals=0)
    model.add_objective("cruise.fuelburn", scaler=1e-5)
    prob.setup()


def _phase(prob: Any, equations: Any, n_segments: int) -> Any:
    phase = dymos.Phase(ode_class=equations, transcription=dymos.Radau(num_segments=n_segments))
    prob.model.add_subsystem("path", dymos.Trajectory()).add_phase("only", phase)
    prob.driver.declare_coloring(show_summary=False)
    return phase


def _brachistochrone(prob: Any) -> None:
    phase, ends = _phase(prob, BrachistochroneODE, 4), {"x": [0, 10], "y": [10, 5], "v": [0, 9.9]}
    phase.set_time_options(fix_initial=True, duration_bounds=(0.5, 10))
    for name in ends:
        phase.add_state(name, fix_initial=True, fix_final=name != "v")
    phase.add_control("theta", units="deg", lower=0.01, upper=179.9)
    phase.add_objective("time", loc="final", scaler=10)
    prob.setup()
    phase.set_time_val(0, 2)
    phase.set_control_val("theta", [5, 100])
    for name, values in ends.items():
        phase.set_state_val(name, values)


def _van_der_pol(prob: Any) -> None:
    phase, ends = _phase(prob, VanderpolODE, 5), {"x0": [1, 0], "x1": [1, 0], "J": [0, 1]}
    units = {"x0": "V/s", "x1": "V", "J": None}
    phase.set_time_options(fix_initial=True, fix_duration=True, units="s")
    for name in ends:
        fixed = {"fix_initial": True, "fix_final": name != "J"}
        phase.add_state(name, rate_source=f"{name}dot", units=units[name], **fixed)
    phase.add_control("u", lower=-0.75, upper=1)
    phase.add_objective("J", loc="final")
    prob.setup()
    phase.set_time_val(0, 8)
    phase.set_control_val("u", -0.75)
    for name, values in ends.items():
        phase.set_state_val(name, values)


_LOADS = {"num_elements": 50, "num_cp": 5, "num_load_cases": 2}
MODELS: dict[str, Callable[[Any], None]] = {
    "sellar": _sellar,
    "betz": _betz,
    "beam": partial(_beam, beam_group.BeamGroup, {"num_elements": 50}),
    "multipoint-beam": partial(_beam, multipoint_beam_group.MultipointBeamGroup, _LOADS),
    "stressed-beam": partial(
        _beam, multipoint_beam_stress.MultipointBeamGroup, _LOADS | {"max_bending": 100.0}
    ),
    "wing-twist": _twist,
    "wing-spar": _spar,
    "aerostructural-wing": _aerostructural,
    "brachistochrone": _brachistochrone,
    "van-der-pol": _van_der_pol,
}
