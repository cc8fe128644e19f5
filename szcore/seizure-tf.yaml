---
title: "seizure-tf: a small causal convolutional network for scalp EEG of any montage"
short_title: "seizure-tf"
image: "REGISTRY/OWNER/seizure-tf:VERSION"
authors:
  - family_names: "The seizure-tf contributors"
version: "0.1.0"
license: "Apache-2.0"
abstract: >
  The default detector of seizure-tf, an int8 TFLite model that runs on a CPU or a microcontroller. It scores each
  bipolar channel from the signal so far, and an event rule joins the highest channels into events. Its threshold is
  set on out-of-fold predictions. It was trained on clips from CHB-MIT and Siena, so its results on
  those two are no independent test. The other sources gave only EEG without known seizures.
datasets:
  - "Physionet CHB-MIT Scalp EEG dataset v1.0.0"
  - "Physionet Siena Scalp EEG Database v1.0.0"
  - "MDD Patients and Healthy Controls EEG Data (Mumtaz 2016)"
  - "EEG data for ADHD / Control children (Nasrabadi et al. 2020)"
  - "EEG During Mental Arithmetic Tasks (Zyma et al. 2019)"
  - "Emotiv EPOC recordings from Guinea-Bissau (van Hees et al. 2018)"
  - "NeuroTechX eeg-notebooks"
  - "Sleep-EDF (Kemp et al. 2000)"
  - "EEG and BIS raw data (Ma 2017)"
