"""task=study: one of the named studies."""

from mse.result import Result
from mse.running.run import Run
from mse.running.task import task
from mse.studies.study import Study


@task(splits=True)
def study(study: Study, *, study_name: str = "", run: Run) -> Result:
    """Run a study, given as its name or as an object."""
    result = study.run(run)
    result.about.setdefault("study", study_name)
    return result
