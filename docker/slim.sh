#!/usr/bin/env bash
# Deletes what the image's packages bring along and no solve, picture or compiled form needs.
# Debian's DOLFINx depends on all that a C++ project would build against. Licences stay.
set -euo pipefail
shopt -s nullglob

libraries=/usr/lib/$(gcc -print-multiarch)
site=$(echo /opt/hybridfe/lib/python3*/site-packages)

# Caches and documentation.
rm -rf /var/cache/apt/* /var/lib/apt/lists/* /usr/lib/debug
rm -rf /usr/share/{man,info,locale,javascript,unicode,opencascade/data}
find /usr/share/doc -type f ! -name copyright -delete

# FFCx needs only a C compiler, and the headers of C, Python and its own.
rm -rf /usr/include/{boost,eigen3,c++,unicode} /usr/share/{cmake-*,swig}
rm -f /usr/libexec/gcc/*/*/{cc1plus,f951,lto1} /usr/bin/{cmake,cpack,ctest,*lto-dump*}
rm -f "$libraries"/lib{a,hwa,l,t,ub}san.*
find /usr/lib -name '*.a' ! -name 'libgcc*' ! -name libc_nonshared.a -size +8k -delete

# Test suites, a debugger, and Open MPI's transport for AMD's GPUs.
rm -rf /usr/lib/libtorch-test /usr/libexec/valgrind "$libraries"/valgrind
find /usr/lib/python3/dist-packages/{scipy,sympy,networkx,matplotlib,mpl_toolkits} "$site" \
  -type d -name tests -prune -exec rm -rf {} +
rm -f "$libraries"/{libamdhip64,libamd_comgr,libLLVM-17}.so* "$libraries"/ucx/*rocm*

# pip has put the SymPy that torch asks for in front of Debian's.
[ ! -d "$site/sympy" ] || rm -rf /usr/lib/python3/dist-packages/sympy

# VTK's filters for accelerators, and its symbols.
rm -f "$site"/vtkmodules/*{viskores,vtkm_,AcceleratorsVTKm}*
sed -i /AcceleratorsVTKm/d "$site/vtk.py" "$site"/vtkmodules/{all,__init__}.py
strip --strip-unneeded "$site"/vtkmodules/*.so*
