_target_: airfusion_perception.radio.channels.sidelink.Sidelink
