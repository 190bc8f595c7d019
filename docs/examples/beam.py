"""The stiffest cantilever of a given volume, by OpenMDAO's own model of it with 50 elements.

Every evaluation goes to `beam.jsonl`, so a run that is killed goes on where it was.
"""

import openmdao.api as om
from openmdao.test_suite.test_examples.beam_optimization.beam_group import BeamGroup

from lago.integrations.openmdao import LagoDriver

prob = om.Problem(BeamGroup(E=1.0, L=1.0, b=0.1, volume=0.01, num_elements=50), reports=False)
prob.driver = LagoDriver(miss_chance=1, checkpoint="beam.jsonl", disp=False)
prob.setup()
outcome = prob.run_driver()

(price,) = prob.driver.multipliers["volume_comp.volume"]
print(f"{outcome.exit_status} after {outcome.model_evals} runs of the model")
print(f"Compliance {prob['compliance_comp.compliance'][0]:.2f}, heights {prob['h'].round(3)}")
print(f"A hundredth more volume would lower it by {price * 1e-4:.0f}")
