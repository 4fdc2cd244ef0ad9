#!/bin/sh
# Adds a line to the file $1 for the alarm that ippmd runs it for. See reaction.xml.
# The variables hold text that users wrote: keep them in double quotes, and out of eval.
printf '%s %s: %s\n' "$IPPMD_ALARM_TIME" "$IPPMD_ALARM_STATE" "$IPPMD_ALARM_TEXT" >>"$1"
