cmake_minimum_required(VERSION 3.22)
project(earndyn LANGUAGES CXX)

option(EARNDYN_OPENMP "Use OpenMP where the compiler has it" ON)
option(EARNDYN_WERROR "Treat compiler warnings as errors" OFF)
option(EARNDYN_QUICK_BASELINE "Barely optimise the baseline tier, where AVX2 is what will run" OFF)
option(EARNDYN_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(Eigen3 3.4 REQUIRED NO_MODULE PATH_SUFFIXES cmeel.prefix/share/eigen3/cmake)
if(EARNDYN_OPENMP)
  find_package(OpenMP COMPONENTS CXX)
endif()

file(GLOB kernels CONFIGURE_DEPENDS cpp/core/*/*.cpp)
file(GLOB bindings CONFIGURE_DEPENDS cpp/bindings/*.cpp)
list(FILTER bindings EXCLUDE REGEX "/cpu\\.cpp$")

# Eigen compiled under two sets of flags must never share a binary: the linker would merge their
# templates, and older CPUs would crash. So each tier is a module, and Python imports one.
function(add_tier tier)
  set(module _core_${tier})
  add_library(kernels_${tier} OBJECT ${kernels})
  pybind11_add_module(${module} NO_EXTRAS ${bindings})
  target_link_libraries(${module} PRIVATE kernels_${tier})
  target_compile_definitions(${module} PRIVATE EARNDYN_MODULE=${module})
  install(TARGETS ${module} DESTINATION earndyn)

  foreach(target kernels_${tier} ${module})
    # One translation unit each: parsing Eigen and pybind11 again for every file triples the time.
    set_target_properties(${target} PROPERTIES
      UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0 POSITION_INDEPENDENT_CODE ON
      CXX_VISIBILITY_PRESET hidden)
    target_include_directories(${target} PRIVATE cpp)
    target_link_libraries(${target} PRIVATE Eigen3::Eigen)
    target_compile_definitions(${target} PRIVATE EIGEN_DONT_PARALLELIZE EIGEN_MPL2_ONLY)
    target_compile_options(${target} PRIVATE ${ARGN})
    if(EARNDYN_OPENMP AND OpenMP_CXX_FOUND)
      target_link_libraries(${target} PRIVATE OpenMP::OpenMP_CXX)
    endif()
    if(MSVC)
      target_compile_options(${target} PRIVATE /bigobj)
    else()
      target_compile_options(${target} PRIVATE
        -Wall -Wextra -Wshadow -fno-math-errno $<$<BOOL:${EARNDYN_WERROR}>:-Werror>)
    endif()
    if(EARNDYN_SANITIZE)
      set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
      target_compile_options(${target} PRIVATE ${sanitizers} -O1 -UNDEBUG)
      target_link_options(${target} PRIVATE ${sanitizers})
    endif()
  endforeach()
endfunction()

add_tier(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64"
   AND NOT EARNDYN_SANITIZE)
  if(MSVC)
    add_tier(avx2 /arch:AVX2)
  else()
    add_tier(avx2 -mavx2 -mfma -mpopcnt -ffp-contract=fast)
    if(EARNDYN_QUICK_BASELINE)
      target_compile_options(kernels_baseline PRIVATE -O1)
      target_compile_options(_core_baseline PRIVATE -O0)
      target_compile_options(_core_avx2 PRIVATE -O1)
    endif()
  endif()
endif()

Python_add_library(_cpu MODULE WITH_SOABI cpp/bindings/cpu.cpp)
install(TARGETS _cpu DESTINATION earndyn)
