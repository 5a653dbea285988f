"""Does one job of any step. The step's work is in offpolicy/pipeline/steps/."""

from offpolicy.launch.job import main

main()
