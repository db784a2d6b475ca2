_target_: airfusion_perception.radio.channels.tdl.Tdl
