#!/bin/sh
# Cancels the jobs whose ids it is given. sbatch prints 123, or 123;other for another cluster's job.
for name in $(env | grep -o '^SCANCEL_[A-Z_]*'); do unset "$name"; done
for id; do
    case $id in
        *";"*) scancel --clusters="${id#*;}" "${id%%;*}" & ;;
        *) scancel "$id" & ;;
    esac
done
wait
