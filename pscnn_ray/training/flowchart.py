"""This is the paper's flowchart, from yes/no labels to a model. Each box is a file beside this one."""

from pscnn_ray.imagery.survey import Survey
from pscnn_ray.mapping.model import Model
from pscnn_ray.runtime.console import Report
from pscnn_ray.runtime.ddp import Rank
from pscnn_ray.store.model import UNET
from pscnn_ray.store.run import Findings, Run
from pscnn_ray.training.check import check_run
from pscnn_ray.training.classify import train_classifier
from pscnn_ray.training.export import export_model
from pscnn_ray.training.mine import mine
from pscnn_ray.training.patches import train_patch_classifier
from pscnn_ray.training.propose import take_over_proposal_network, train_proposal_network
from pscnn_ray.training.runner import Runner
from pscnn_ray.training.segment import UNetTraining
from pscnn_ray.training.start import is_unchanged
from pscnn_ray.training.verify import take_over_verifier, train_verifier


def flowchart(do: Runner, unlabelled: Survey, empty: Survey, start: Model | None) -> None:
    """Run each box that is not done yet.

    Args:
        do: What runs a box on the right machines, and records it.
        unlabelled: The imagery in which to mine tiles.
        empty: The imagery that is known to have no panels.
        start: The earlier model that teaches this one, if any.
    """
    config = do.run.config

    # From yes/no labels to pseudo labels. The model that the run starts from draws those that it can.
    do.on_all_trainers(
        "classifier", "Training the classifier", config.classifier.batch, train_classifier
    )
    if config.opinion.weights:
        do.on_one_trainer("patch_classifier", "Training the patch classifier", train_patch_classifier)
    do.on_the_cluster("mining", mine, unlabelled, empty)

    # From pseudo labels to a U-Net.
    do.on_all_trainers(UNET, "Training the U-Net", config.mapper.batch, learn_and_correct)

    # From the corrected labels to a model that maps fast.
    if config.screen.steps and is_unchanged(do.run) and start and start.card.screen_cut is not None:
        do.on_one_trainer("proposal", "Taking over the proposal network", take_over_proposal_network)
    elif config.screen.steps:
        do.on_one_trainer("proposal", "Training the proposal network", train_proposal_network)
    if config.verifier.recall:
        do.on_one_trainer("verifier", "Training the verifier", train_verifier)
    elif start and start.card.lends_verifier_to(config):
        do.on_one_trainer("verifier", "Taking over the verifier", take_over_verifier)
    do.on_one_trainer("export", "Checking the model's precisions", export_model)
    do.on_the_cluster("check", check_run, start)


def learn_and_correct(run: Run, rank: Rank, report: Report) -> Findings:
    """Train the U-Net, and let it correct its own labels after every two epochs.

    A correction follows its checkpoint, so a resumed run makes it again from the same weights.
    """
    unet = UNetTraining(run, rank, report)
    unet.warm_up()
    for round_number in unet.rounds_left():
        unet.train_two_epochs(round_number)
        unet.checkpoint()
        unet.correct(round_number)
    unet.train_two_epochs(run.config.mapper.rounds + 1)
    return unet.finish()
