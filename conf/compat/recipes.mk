# The chained runs that made the earlier checkpoints. docs/compatibility.md describes them.

.PHONY: swift steady keen alert wary hardy

# Each trains that checkpoint anew. Repeating it resumes where it was interrupted.
swift steady alert wary hardy: %: outputs/%/finish/.done

keen: | .venv/.base
	$(BIN)/python tools/train.py experiment=train_keen output_dir=outputs/keen

.PRECIOUS: outputs/%/start/.done

# Runs the experiment train_$(1), from the last weights of the run before if there is one.
run = $(BIN)/python tools/train.py experiment=train_$(1) \
	$(if $<,checkpoint=$(<D)/last.safetensors) output_dir=$(@D) && touch $@

outputs/%/start/.done: | .venv/.base
	$(call run,$*)

outputs/%/finish/.done: outputs/%/start/.done
	$(call run,$*_finish)

outputs/alert/calm/.done: outputs/alert/start/.done
	$(call run,alert_calm)

outputs/alert/finish/.done: outputs/alert/calm/.done
	$(call run,alert_finish)

outputs/wary/check/.done: | .venv/.base
	$(call run,wary_check)

outputs/wary/start/.done: outputs/wary/check/.done
	$(call run,wary)
