_target_: airfusion_perception.radio.recorded.Recorded
