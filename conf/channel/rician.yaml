_target_: airfusion_perception.radio.channels.flat.Rician
