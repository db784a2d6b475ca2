_target_: airfusion_perception.radio.channels.recorded.Recorded
